<?php
// Routes as many PHP apps do, and answers with the path that it read and the ASSERTION field.
echo parse_url($_SERVER['REQUEST_URI'], PHP_URL_PATH), ' ', $_REQUEST['ASSERTION'] ?? '';
