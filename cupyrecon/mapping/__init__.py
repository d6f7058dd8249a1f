"""A whole scan's maps, from its series to their files: for `fit`, `recon --fit` and batches."""
