"""The studies of `innobayes demo`: a module for each, with a function `study`."""
