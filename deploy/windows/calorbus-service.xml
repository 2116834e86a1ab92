<!-- Runs a campaign as a Windows service, with WinSW. Change the two paths. -->
<service>
  <id>calorbus</id>
  <name>calorbus</name>
  <description>Acquires and stores a battery lab's measurements.</description>
  <executable>C:\calorbus\.venv\Scripts\calorbus.exe</executable>
  <workingdirectory>C:\lab\ageing</workingdirectory>
  <arguments>run campaign.toml</arguments>
  <startmode>Automatic</startmode>
  <delayedAutoStart>true</delayedAutoStart>
  <onfailure action="restart" delay="10 sec"/>
  <!-- The main process is told first, so that it can stop the others in order. -->
  <stopparentprocessfirst>true</stopparentprocessfirst>
  <stoptimeout>120 sec</stoptimeout>
  <log mode="roll-by-size"/>
</service>
