<?php
// Tries each NAME:PASSWORD argument with the recipe's login.php, which is in the current folder.

require './login.php';

foreach (array_slice($argv, 1) as $login) {
    [$name, $password] = explode(':', $login, 2);
    echo $name, ': ', log_in($name, $password) ?? 'refused', "\n";
}
