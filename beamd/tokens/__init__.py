"""The issuer and the verifier of anonymous tokens, and the gates before the issuer."""
