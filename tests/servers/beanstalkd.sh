# Beanstalkd, with its log of jobs.
packages=beanstalkd programs=beanstalkd

launch() {
    spawn beanstalkd "^bind" beanstalkd -V -l 127.0.0.1 -p "$port" -b "$folder" -F
}

dsn() {
    echo "beanstalkd://127.0.0.1:$port"
}
