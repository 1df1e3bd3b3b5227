# ChromeDriver, which starts a headless Chromium for each session.
packages="chromium chromium-driver" programs="chromium chromedriver"

launch() {
    spawn chromedriver "started successfully" env TZ=UTC HOME="$folder" TMPDIR="$folder" chromedriver --port="$port"
}

dsn() {
    echo "http://127.0.0.1:$port"
}
