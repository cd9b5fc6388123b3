-- A user and an empty database. The first sipmark command makes the tables.
CREATE ROLE marks LOGIN;
CREATE DATABASE marks OWNER marks ENCODING 'UTF8' TEMPLATE template0;
REVOKE ALL ON DATABASE marks FROM PUBLIC;
