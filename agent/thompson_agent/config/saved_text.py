"""The text of a config or of a secret's file, as editors and shells save it."""

import codecs


def decode_saved(raw: bytes, errors: str = "strict") -> str:
    """Reads UTF-8, or UTF-16 as PowerShell writes it. A byte order mark is left out.

    >>> decode_saved("secret".encode("utf-16")), decode_saved("secret".encode("utf-8-sig"))
    ('secret', 'secret')
    """
    is_wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return raw.decode("utf-16" if is_wide else "utf-8-sig", errors)
