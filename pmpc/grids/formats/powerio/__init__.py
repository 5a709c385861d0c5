"""The formats that the powerio library reads, such as CGMES, XIIDM and PSLF."""
