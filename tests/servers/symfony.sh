# Not a server: PHP with Symfony Messenger, for tests/symfony.php.
packages="php-cli php-amqp php-mysql php-pgsql php-redis php-sqlite3 php-xml php-doctrine-dbal
    php-symfony-event-dispatcher php-symfony-property-access php-symfony-serializer php-symfony-messenger
    php-symfony-amqp-messenger php-symfony-beanstalkd-messenger php-symfony-doctrine-messenger php-symfony-redis-messenger"

has() {
    php "$here/symfony.php" check >/dev/null 2>&1
}
