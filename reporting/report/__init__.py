"""The stage report: one page of HTML that needs no other file."""
