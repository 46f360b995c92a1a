"""Tree and data to a checked model: names, shapes, constants, curvature and roles."""
