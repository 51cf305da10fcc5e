"""What is written to disk: records, tables, plots and pages. Importing these starts no MPI."""
