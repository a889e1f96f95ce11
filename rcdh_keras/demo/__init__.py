"""`rcdh demo`: the whole job on emoji pictures."""
