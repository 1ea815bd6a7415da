"""A vector for every pixel of a scene, from one pass of the network over it."""
