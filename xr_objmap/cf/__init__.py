"""What CF metadata and the habits of real files say: variables, missing values, times and axes."""
