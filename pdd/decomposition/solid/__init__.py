"""Fields in three dimensions: the rounds of `flux`, on subdomains that are boxes."""
