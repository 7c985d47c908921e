"""A digital loop on plain arrays: the controller's step, and the plant's between samples."""
