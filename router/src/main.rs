fn main() -> std::process::ExitCode {
    nodeway::cli::main()
}
