"""What a solver does between its steps: objects that it holds, each with one job."""
