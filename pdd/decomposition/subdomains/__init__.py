"""A field as subdomains on ranks, for any kind of element: what was asked, its set-up, and the workers that hold it."""
