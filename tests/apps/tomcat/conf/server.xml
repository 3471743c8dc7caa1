<Server port="-1">
  <Service name="Catalina">
    <Connector address="127.0.0.1" port="${port}" allowBackslash="true" encodedSolidusHandling="decode" relaxedPathChars="\"/>
    <Engine name="Catalina" defaultHost="localhost">
      <Host name="localhost" appBase="webapps" autoDeploy="false"/>
    </Engine>
  </Service>
</Server>
