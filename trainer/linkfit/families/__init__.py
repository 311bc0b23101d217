"""One definition per family: its variance, deviance, likelihood and valid range."""
