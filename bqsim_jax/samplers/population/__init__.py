"""The tuned sampler of the paper's model: many short chains side by side, guided by one mixture of Gaussians."""
