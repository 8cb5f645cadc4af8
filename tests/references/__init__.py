"""Problems whose answers are known. The tests check them, and the benchmarks measure them."""
