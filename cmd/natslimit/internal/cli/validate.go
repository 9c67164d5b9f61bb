package cli

import (
	"errors"
	"os"

	"github.com/spf13/cobra"

	"github.com/natslimit/natslimit/cmd/internal/config"
)

func validateCommand() *cobra.Command {
	var folder config.EnvoyFolder
	cmd := &cobra.Command{
		Use:   "validate (FILE | DIR)",
		Short: "Check a config file, or a folder of envoyproxy/ratelimit files",
		Long: `Check a config file, or a folder of envoyproxy/ratelimit files, and list every problem with its line.
Either is judged alone: variables play no part, and the files that it names are not opened.`,
		Example: "  natslimit validate natslimit.yaml\n  natslimit validate /data/ratelimit/config",
		Args:    exactly(1, "one FILE or DIR"),
		RunE: func(cmd *cobra.Command, args []string) error {
			if args[0] == "" {
				return errors.New("the name of the file is empty")
			}
			if info, err := os.Stat(args[0]); err == nil && info.IsDir() {
				folder.Path = args[0]
				return validateFolder(cmd, folder)
			}
			return validateFile(cmd, args[0])
		},
	}
	folder.AddFlags(cmd.Flags())
	return cmd
}

func validateFile(cmd *cobra.Command, path string) error {
	cfg, err := config.Sources{File: path, Alone: true}.Load()
	if err != nil {
		return err
	}
	overrides, plans := 0, 0
	for _, rule := range cfg.Rules {
		overrides += len(rule.Overrides)
		plans += len(rule.Plans)
	}
	summary := counted(len(cfg.Rules), "rule")
	if plans > 0 {
		summary += ", " + counted(plans, "plan")
	}
	cmd.Printf("%s is valid: %s, %s\n", printable(path), summary, counted(overrides, "override"))
	return nil
}

func validateFolder(cmd *cobra.Command, folder config.EnvoyFolder) error {
	set, warnings, err := folder.Load()
	if err != nil {
		return err
	}
	for _, warning := range warnings {
		cmd.PrintErrln("warning: " + printable(warning))
	}
	cmd.Printf("%s is valid: %s, %s\n", printable(folder.Path), counted(set.Len(), "domain"), counted(len(set.Rules()), "limit"))
	return nil
}
