"""Randomisation schemes, the lists and logs that they make, and tests by re-randomising.

- Schemes: `base_scheme`, `schemes` and `minimisation`, with `coin` and `labels`.
- Real allocations: `allocator` draws them, for `lists` and `logs`.
- Simulated allocations: `replay` draws them, for `comparison` and `rerandomise`.
- Stored files: `storage` is their format, and `files` and `locking` write them safely.
- Files that a spreadsheet has saved: start at `restore`, and then `recovery`.
"""
