"""What the consoles of a site and of a coordinator share: guards, forms, long work and the look."""
