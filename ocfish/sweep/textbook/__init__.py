"""The classical forward-backward sweep, with a fixed relaxation or an automatic one."""
