"""Walking forward through history: `plan` cuts out each past, `strategies` turn it into weights,
`accounts` books them, and `summary` compares the results."""
