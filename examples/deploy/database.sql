-- A user and an empty database. The first sipmark command makes the tables.
CREATE ROLE sipmark LOGIN;
CREATE DATABASE sipmark OWNER sipmark ENCODING 'UTF8' TEMPLATE template0;
REVOKE ALL ON DATABASE sipmark FROM PUBLIC;
