"""The solve of the interface system S v = g over all ranks. It sees only index arrays and local operators."""
