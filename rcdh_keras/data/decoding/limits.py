"""The largest inputs that are accepted. Photos past them are refused from their header."""

MAX_FILE_BYTES = 256 * 2**20
# JPEGs are decoded at reduced scale, so a 200-megapixel phone photo costs little.
MAX_JPEG_PIXELS = 256_000_000
MAX_PIXELS = 100_000_000
MAX_LABELS = 20_000
