"""The structure of audio files: which format a run of bytes is in, and where that run ends.

Decoders stop without a word at the end of the first of several joined files, and at many kinds of
damage. So a file is first divided into parts here, in a way that accounts for every byte, and
each part is then decoded by itself.
"""
