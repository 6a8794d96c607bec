"""Non-local denoising for microscopy."""
