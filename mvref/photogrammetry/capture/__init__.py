"""What a capture brings: folders of photos, videos and masks."""
