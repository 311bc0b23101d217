"""What the user imposes on the coefficients: fused and monotone terms, fixed values and linear constraints."""
