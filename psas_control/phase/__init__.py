"""How a cycle responds to perturbations: phase response, isochrons, kicks and entrainment."""
