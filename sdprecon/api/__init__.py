"""The public functions and classes, which `sdprecon` itself offers."""
