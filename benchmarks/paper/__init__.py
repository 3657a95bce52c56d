"""Every table and figure of Hu, Gramacy and Lian (arXiv:1110.0219), beside the published values."""
