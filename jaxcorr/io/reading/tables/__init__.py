"""Tables of any format: their columns, the columns' roles, and the samples that they hold."""
