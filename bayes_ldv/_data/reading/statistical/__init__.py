"""The files of statistical packages: Stata, SPSS and SAS."""
