"""What two methods share: least squares, scaling, samples and frames."""
