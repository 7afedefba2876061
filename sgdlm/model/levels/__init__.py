"""Each series' own level, trend and seasons. The SGDLM joins the errors that these leave."""
