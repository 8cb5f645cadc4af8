"""The default method and the direct one: rounds on the weak flux jump, on meshes that adapt."""
