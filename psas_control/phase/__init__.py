"""How a cycle answers a push: phase response, isochrons, kicks and entrainment."""
