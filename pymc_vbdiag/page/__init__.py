"""A result as one page of HTML, with its verdict, tables and plots."""
