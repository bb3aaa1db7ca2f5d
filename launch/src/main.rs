fn main() -> std::process::ExitCode {
    spchain::main()
}
