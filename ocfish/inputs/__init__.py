"""Users' tables: series, cases, draws and tables at age, from text files and workbooks."""
