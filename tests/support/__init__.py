"""Problems, drivers and checks that several test files share."""
