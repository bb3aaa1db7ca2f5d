//! Types, wire format, signatures and ledger rules.
