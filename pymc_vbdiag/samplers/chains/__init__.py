"""nutpie's chains through a map, which their warm-up refits."""
