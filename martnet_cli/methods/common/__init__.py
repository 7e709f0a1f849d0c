"""What two methods share: least squares, scaling, samples, frames, and separable axes."""
