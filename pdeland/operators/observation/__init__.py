"""What is measured of a state: fields, points and integrals."""
