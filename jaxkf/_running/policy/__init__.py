"""Every threshold by which a way of running is chosen. Each was found by measurement."""
