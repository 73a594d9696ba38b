"""From a mesh file of any format to a checked domain."""
