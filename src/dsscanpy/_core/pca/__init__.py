"""From blocks of raw counts to principal components whose noise still averages to zero."""
