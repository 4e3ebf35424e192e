// Command agnhost holds those commands of Kubernetes' test image that the two suites use.
package main

import (
	"fmt"
	"os"

	"github.com/spf13/cobra"
	"k8s.io/kubernetes/test/images/agnhost/connect"
	"k8s.io/kubernetes/test/images/agnhost/netexec"
	"k8s.io/kubernetes/test/images/agnhost/pause"
	"k8s.io/kubernetes/test/images/agnhost/porter"
	servehostname "k8s.io/kubernetes/test/images/agnhost/serve-hostname"
)

func main() {
	sctp := "kernel"
	if kernelLacksSCTP() {
		sctp = "stand-in"
		standInForConnect(connect.CmdConnect)
		standInForPorter(porter.CmdPorter)
	}

	root := &cobra.Command{Use: "agnhost"}
	root.AddCommand(connect.CmdConnect, netexec.CmdNetexec, pause.CmdPause, porter.CmdPorter, servehostname.CmdServeHostname)
	root.AddCommand(&cobra.Command{
		Use:   "sctp",
		Short: "Prints what speaks SCTP on this machine: kernel or stand-in",
		Run:   func(*cobra.Command, []string) { fmt.Println(sctp) },
	})
	if root.Execute() != nil {
		os.Exit(1)
	}
}
