"""USRPs, RTL-SDRs and other radios, through SoapySDR. No real radio has been tried."""
