"""fracbox"""
