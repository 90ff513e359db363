"""scikit-learn's API and the stored format. The numerics are in the packages below."""
